"""Stage 1: what is asked. A Model is physics, and a Problem is plain data about one."""
