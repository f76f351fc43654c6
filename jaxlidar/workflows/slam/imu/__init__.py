"""An IMU on the host: its mount and clock from the LiDAR's motion, and its samples for each scan."""
