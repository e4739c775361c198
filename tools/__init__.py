"""Programs that make the manual's figures and the shipped files. Run each from the checkout with python -m."""
