"""What is asked. A Model is physics, and a Problem is plain data about one."""
