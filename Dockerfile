# The CUDA libraries come as wheels, and the container runtime lends the host's driver.
# Without one, the image runs on the CPU.
FROM python:3.13-slim

# 12 for a driver older than CUDA 13.
ARG CUDA=13
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility

COPY pyproject.toml README.md /src/
COPY kernels /src/kernels
COPY ttgpu /src/ttgpu
RUN python -m pip install --no-cache-dir "/src[cuda${CUDA},dask,plot]" && rm -r /src

# CuPy caches compiled kernels in the home folder.
RUN useradd --create-home --uid 1000 ttgpu
USER ttgpu
WORKDIR /home/ttgpu

ENTRYPOINT ["ttgpu"]
CMD ["demo"]
