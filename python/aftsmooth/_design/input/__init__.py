"""The door: users' tables and arrays become checked columns."""
