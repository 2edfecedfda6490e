"""Problem files and `.pomdp` files."""
