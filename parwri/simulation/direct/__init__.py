"""The simulation that factorizes the wave equation at each frequency."""
