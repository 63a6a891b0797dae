# One proxy and three CouchDB nodes on one machine. See docs/containers.md.
name: sectional

x-node: &node
  image: couchdb:3.5.1
  restart: unless-stopped
  environment:
    COUCHDB_USER: admin
    COUCHDB_PASSWORD: ${ADMIN_PASSWORD:?choose a password for the admin}
    COUCHDB_SECRET: ${COOKIE_SECRET:?choose a secret for session cookies}
  # A node stands alone, and the image has no variable for that.
  command:
    - sh
    - -c
    - >-
      printf '[couchdb]\nsingle_node = true\n' >/opt/couchdb/etc/default.d/20-single-node.ini
      && exec /docker-entrypoint.sh /opt/couchdb/bin/couchdb

services:
  proxy:
    build:
      context: ../..
      dockerfile: packaging/container/Dockerfile
    # By this name a new container is known to follow the old one, and starts at once.
    hostname: proxy
    restart: unless-stopped
    stop_grace_period: 40s
    depends_on: [node1, node2, node3]
    ports: ["127.0.0.1:5984:5984"]
    volumes: ["map:/etc/sectional"]
    ulimits:
      nofile: 65536
    environment:
      SECTIONAL_NODES: http://node1:5984,http://node2:5984,http://node3:5984
      SECTIONAL_COUCH_USER: admin
      SECTIONAL_COUCH_PASSWORD: ${ADMIN_PASSWORD}
  node1:
    <<: *node
    volumes: ["node1:/opt/couchdb/data"]
  node2:
    <<: *node
    volumes: ["node2:/opt/couchdb/data"]
  node3:
    <<: *node
    volumes: ["node3:/opt/couchdb/data"]

volumes:
  map:
  node1:
  node2:
  node3:
