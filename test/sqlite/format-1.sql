-- A database of format 1 at the epoch time of 1000 hours: 3 of each limit are spent, and one queue is held. Do not edit.
CREATE TABLE paceline_meta (format INTEGER NOT NULL, clock REAL NOT NULL, ahead REAL NOT NULL);
CREATE TABLE paceline_state (key TEXT PRIMARY KEY, state TEXT NOT NULL, expires REAL NOT NULL, freed REAL NOT NULL);
CREATE INDEX paceline_state_expires ON paceline_state (expires);
CREATE INDEX paceline_state_freed ON paceline_state (freed);
CREATE TABLE paceline_held ( key TEXT NOT NULL, id TEXT NOT NULL, amount REAL NOT NULL, deadline REAL NOT NULL, PRIMARY KEY (key, id) ) WITHOUT ROWID;
CREATE INDEX paceline_held_deadline ON paceline_held (key, deadline);
INSERT INTO paceline_meta VALUES (1, 3600000000, 0);
INSERT INTO paceline_state VALUES ('paceline:{slidingWindow}:queue:slidingWindow:3600000:calls:0', '{"history":[[3600000000],[3]],"held":0,"heldCount":0,"heldUntil":3600002000,"freedAt":3600000000,"rule":{"limit":10,"interval":3600000,"burst":10,"initial":10}}', 3603601000, 3600000000);
INSERT INTO paceline_state VALUES ('paceline:{weightedWindow}:queue:weightedWindow:3600000:calls:0', '{"history":[3,[[3600000000,3]]],"held":0,"heldCount":0,"heldUntil":3600002000,"freedAt":3600000000,"rule":{"limit":10,"interval":3600000,"burst":10,"initial":10}}', 3607201001, 3600000000);
INSERT INTO paceline_state VALUES ('paceline:{fixedWindow}:queue:fixedWindow:3600000:calls:0', '{"history":[3600000000,3,10,0,0],"held":0,"heldCount":0,"heldUntil":3600002000,"freedAt":3600000000,"rule":{"limit":10,"interval":3600000,"burst":10,"initial":10}}', 3603601000, 3600000000);
INSERT INTO paceline_state VALUES ('paceline:{tokenBucket}:queue:tokenBucket:3600000:calls:0', '{"history":[7,3600000000,[[3600000000,0]]],"held":0,"heldCount":0,"heldUntil":3600002000,"freedAt":3600000000,"rule":{"limit":10,"interval":3600000,"burst":10,"initial":10}}', 3601081000, 3600000000);
INSERT INTO paceline_state VALUES ('paceline:{spacing}:queue:spacing:3600000:calls:0', '{"history":[3600000000,3],"held":0,"heldCount":0,"heldUntil":3600002000,"freedAt":3600000000,"rule":{"limit":10,"interval":3600000,"burst":10,"initial":10}}', 3601081000, 3600000000);
INSERT INTO paceline_state VALUES ('paceline:{concurrency}:queue:concurrency:0::0', '{"history":[],"held":3,"heldCount":3,"heldUntil":3600010000,"freedAt":0,"rule":{"limit":3,"interval":0,"burst":3,"initial":3}}', 3600011000, 0);
INSERT INTO paceline_state VALUES ('paceline:{held}:queue', '{"holdUntil":3600060000,"line":[]}', 3600061000, 0);
INSERT INTO paceline_held VALUES ('paceline:{concurrency}:queue:concurrency:0::0', '934a23eedb744796.1', 1, 3600010000);
INSERT INTO paceline_held VALUES ('paceline:{concurrency}:queue:concurrency:0::0', '934a23eedb744796.2', 1, 3600010000);
INSERT INTO paceline_held VALUES ('paceline:{concurrency}:queue:concurrency:0::0', '934a23eedb744796.3', 1, 3600010000);
