"""The checked, standardised arrays that the estimators work on."""
