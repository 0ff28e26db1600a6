# From the repository's root: docker build --file docker/Dockerfile --tag streambandit .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY streambandit streambandit
RUN python -m venv /opt/streambandit \
    && /opt/streambandit/bin/pip install --no-cache-dir ".[confluent,registry]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/streambandit /opt/streambandit
RUN useradd --uid 10001 --create-home streambandit
USER 10001
ENV PATH="/opt/streambandit/bin:${PATH}" \
    NUMBA_CACHE_DIR=/home/streambandit/.cache/numba \
    STREAMBANDIT_CLIENT=confluent
WORKDIR /home/streambandit
# Compile the default policy now, for any CPU of this architecture.
ENV NUMBA_CPU_NAME=generic
RUN streambandit compile
ENTRYPOINT ["streambandit"]
CMD ["serve"]
