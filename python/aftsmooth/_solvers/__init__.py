"""Root finders and minimisers."""
