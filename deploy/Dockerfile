# From the root of the checkout: docker build -f deploy/Dockerfile -t feederflex .
FROM python:3.11-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/feederflex && /opt/feederflex/bin/pip install --no-cache-dir "/source[sunspec]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/feederflex /opt/feederflex
RUN useradd --uid 10001 --no-create-home --home-dir /tmp --shell /usr/sbin/nologin feederflex \
    && install -d -o feederflex -g feederflex -m 700 /state
ENV PATH=/opt/feederflex/bin:$PATH PYTHONUNBUFFERED=1 PYTHONDONTWRITEBYTECODE=1
USER 10001
WORKDIR /state
ENTRYPOINT ["feederflex"]
CMD ["--help"]
