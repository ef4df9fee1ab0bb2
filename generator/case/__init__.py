"""Cases and offers: reading, checking and saving what users give us."""
