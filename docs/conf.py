project = "multipanel"
copyright = "2026, the multipanel developers"
exclude_patterns = ["_build"]
