"""Published simulation studies, and our own."""
