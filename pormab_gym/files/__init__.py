"""Reading and writing files: problem files, `.pomdp` files, pictures, and the rule for output."""
