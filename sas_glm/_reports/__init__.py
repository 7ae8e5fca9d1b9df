"""The tables that users read: coefficients, risks, averages and accuracy."""
