"""The default method: sample average approximation with Newton steps."""
