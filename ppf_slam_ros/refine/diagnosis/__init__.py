"""Which faults the data needs, by one test of evidence over all of them. Start at diagnoser.py."""
