import ocp

model = ocp.Model("spring")
x = model.state("x", initial=1, unit="m")
u = model.control("u", unit="m/s")
model.dynamics(x=u)
model.integral("cost", x**2 + u**2)
