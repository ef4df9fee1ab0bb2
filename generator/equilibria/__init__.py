"""Several strategic companies in equilibrium. The core never imports this."""
