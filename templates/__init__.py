"""The AMPL models, as Jinja templates."""
