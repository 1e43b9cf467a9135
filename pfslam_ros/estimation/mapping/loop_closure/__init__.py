"""Recognising mapped places, and deciding which matches to believe."""
