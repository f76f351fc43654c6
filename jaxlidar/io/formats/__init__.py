"""One module for each format whose file is one cloud, and what they share. `io.files` lists them."""
