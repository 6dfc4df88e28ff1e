"""The public fits that more than one family serves."""
