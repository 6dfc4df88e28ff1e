"""Each way of fitting, as a function from a study and settings to a frozen `Solution`."""
