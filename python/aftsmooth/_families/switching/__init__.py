"""Treatment switching in a randomised trial (Robins and Tsiatis 1991)."""
