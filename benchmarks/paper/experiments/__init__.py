"""Each module has ``measure(lab)``, which gives JSON values, and ``report(values, folder)``, its part of the page."""
