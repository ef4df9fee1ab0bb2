"""The model as text: reading it, writing it, users' edits of it, and the engines that solve it."""
