"""Where on Earth the flight is: Monte Carlo localisation over an orthophoto, and GNSS."""
