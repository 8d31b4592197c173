# One image for the scheduler, the workers and the job. From the top of the repository:
#
#     docker build -f cluster/kubernetes/Dockerfile -t mvdask:0.3.0 .
#
# For GPU workers, add --build-arg EXTRAS=s3,cuda13.
FROM python:3.12-slim
ARG EXTRAS=s3

COPY pyproject.toml README.md /src/
COPY mvdask /src/mvdask
RUN pip install --no-cache-dir "/src[${EXTRAS}]" \
    && rm -r /src \
    && useradd --create-home --uid 1000 mvdask

USER 1000
WORKDIR /home/mvdask
# The package's own folder is not writable, and Numba must keep its compiled kernels somewhere.
ENV NUMBA_CACHE_DIR=/home/mvdask/.cache/numba
RUN mvdask demo

CMD ["mvdask", "--help"]
