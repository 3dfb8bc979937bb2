"""Speed and validity, measured outside the tests."""
