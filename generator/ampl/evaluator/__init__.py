"""AMPL, evaluated: sets, parameters, data and commands in, labelled rows out."""
