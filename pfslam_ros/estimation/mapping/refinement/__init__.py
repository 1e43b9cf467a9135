"""Bundle adjustment of the flight, and when it runs."""
