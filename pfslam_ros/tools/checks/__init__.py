"""What is wrong with a recording or a live vehicle, in plain words."""
