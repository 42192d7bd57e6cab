FROM python:3.11.14-slim-bookworm AS base

FROM base AS build
RUN python -m venv /opt/duebook
WORKDIR /source
COPY . .
RUN /opt/duebook/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM base
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        libpango-1.0-0 libpangoft2-1.0-0 libharfbuzz-subset0 fontconfig fonts-noto-core fonts-noto-cjk \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home duebook
COPY --from=build /opt/duebook /opt/duebook
ENV PATH=/opt/duebook/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/duebook
ENTRYPOINT ["duebook"]
CMD ["worker"]
