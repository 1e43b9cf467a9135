"""What gazebo.launch.py needs besides the world file: textures, the bridge, and a path follower."""
