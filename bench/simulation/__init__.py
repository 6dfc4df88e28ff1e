"""The papers' simulation studies, and ours on rounded times."""
