"""Charts, the HTML report and the formulation as mathematics."""
