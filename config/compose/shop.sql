-- The database of docker-compose.yml's profile `postgres`.
CREATE TABLE stores (id int PRIMARY KEY, city text);
INSERT INTO stores VALUES (1, 'Oslo'), (2, 'Rome');

CREATE ROLE annals LOGIN REPLICATION PASSWORD 'local-stack-only';
GRANT SELECT ON stores TO annals;
CREATE PUBLICATION annals FOR TABLE stores;
