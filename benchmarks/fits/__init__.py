"""How near `fit` gets to known maxima, and whether it says so rightly."""
