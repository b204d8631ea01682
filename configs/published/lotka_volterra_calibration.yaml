# The same as: switchray sbc lotka_volterra --datasets 300 --times 0:50:0.1
model: lotka_volterra
method: smc

data:
  simulate: {datasets: 300, times: "0:50:0.1"}
