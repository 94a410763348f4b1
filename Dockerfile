# The CUDA libraries come as wheels, and the container runtime lends the host's driver.
# Without one, the image runs on the CPU.
FROM python:3.13-slim

# 12 for a driver older than CUDA 13, or a GPU older than Turing.
ARG CUDA=13
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility

COPY pyproject.toml README.md /src/
COPY kernels /src/kernels
COPY ttgpu /src/ttgpu
RUN python -m pip install --no-cache-dir "/src[cuda${CUDA},dask,plot]" && rm -r /src

RUN useradd --create-home --uid 1000 ttgpu
USER ttgpu
# CuPy caches compiled kernels here. Mount a named volume on it, or each run compiles them again.
RUN mkdir /home/ttgpu/.cupy
VOLUME /home/ttgpu/.cupy
WORKDIR /home/ttgpu

ENTRYPOINT ["ttgpu"]
CMD ["demo"]
