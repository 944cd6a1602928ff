"""What is made from local files: a member's folder, and a whole federation on one machine."""
