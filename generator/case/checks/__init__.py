"""What is wrong or doubtful in a case, across its rows and tables."""
