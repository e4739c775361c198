"""Long calls with troubles in random order, and what must hold throughout them."""
