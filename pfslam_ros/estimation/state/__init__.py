"""What all other packages speak: the navigation state, the rig, an estimate and landmarks."""
