"""Stored results. A result's state is a tree of text, numbers and arrays under the format's names.

`save` puts the state in a zip, and a pickle holds it as it is. docs/storing.md has the rules.
"""

FORMAT = 2
