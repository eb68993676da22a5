"""The paper's five algorithms, one in each file, and the parts that they are built from."""
