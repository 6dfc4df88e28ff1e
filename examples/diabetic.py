"""Laser treatment for diabetic retinopathy: each patient's two eyes form a cluster."""

import aftsmooth as aft

data = aft.datasets.load_diabetic()
fit = aft.fit("Surv(time, status) ~ trt + age + risk", data, cluster="id")
print(fit.summary())
