"""Places one scan in the local map: data association, the Kalman update, and the search."""
