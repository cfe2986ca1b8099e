"""What a system is made of: blocks, their connections, and the matrices that follow from those."""
