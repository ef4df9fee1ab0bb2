"""Past days as people keep them, and the company's fleet within them."""
