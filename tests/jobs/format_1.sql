-- Jobs in format 1, dumped from the SQLite file of a server that was killed. It never changes.
-- done: /jobs/d9651aa320076eaf933616490af04dfd
-- failed: /jobs/acfdad4aedb3b6abf9b439feafe1721a
-- half done: /jobs/38e8412db7cb658519fc941220183ec6
-- waiting: /jobs/f09184b72e3191c87cf5093d5b627f98
-- cancelled: /jobs/ba4540c2e5596b86c2b69ddde6ee0a09
BEGIN TRANSACTION;
CREATE TABLE application_versions (
    version_id TEXT NOT NULL PRIMARY KEY,
    version_name TEXT NOT NULL UNIQUE,
    version_timestamp INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000),
    created_at INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000)
, "application_name" TEXT DEFAULT NULL);
INSERT INTO "application_versions" VALUES('5a216f40-9736-401d-8c4d-fe9bf3a34b7b','1',1797837442000,1797837442000,'proxserve');
CREATE TABLE dbos_migrations (version INTEGER NOT NULL PRIMARY KEY);
INSERT INTO "dbos_migrations" VALUES(142);
CREATE TABLE "durable_object_state" (
    "application_name" TEXT NOT NULL,
    "object_name" TEXT NOT NULL,
    "object_id" TEXT NOT NULL,
    "key" TEXT NOT NULL,
    "value" TEXT NOT NULL,
    "serialization" TEXT,
    "updated_at" INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000),
    PRIMARY KEY ("application_name", "object_name", "object_id", "key")
);
CREATE TABLE "external_objects" (
    "object_key" TEXT NOT NULL,
    "store_id" TEXT NOT NULL,
    "workflow_uuid" TEXT NOT NULL,
    "created_at" INTEGER NOT NULL,
    PRIMARY KEY ("store_id", "object_key")
);
CREATE TABLE notifications (
    message_uuid TEXT NOT NULL DEFAULT (hex(randomblob(16))) PRIMARY KEY,
    destination_uuid TEXT NOT NULL,
    topic TEXT,
    message TEXT NOT NULL,
    created_at_epoch_ms INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000), "serialization" TEXT DEFAULT NULL, "consumed" BOOLEAN NOT NULL DEFAULT FALSE, consumed_by_function_id INTEGER,
    FOREIGN KEY (destination_uuid) REFERENCES workflow_status(workflow_uuid) 
        ON UPDATE CASCADE ON DELETE CASCADE
);
CREATE TABLE "operation_outputs" (
    workflow_uuid TEXT NOT NULL,
    function_id INTEGER NOT NULL,
    function_name TEXT NOT NULL DEFAULT '',
    output TEXT,
    error TEXT,
    child_workflow_id TEXT,
    started_at_epoch_ms INTEGER,
    completed_at_epoch_ms INTEGER,
    serialization TEXT,
    application_name TEXT DEFAULT NULL,
    retention_timestamp INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000),
    PRIMARY KEY (workflow_uuid, function_id)
);
INSERT INTO "operation_outputs" VALUES('d9651aa320076eaf933616490af04dfd/0',1,'run','null',NULL,NULL,1797837442304,1797837442404,'portable_json','proxserve',1797837442000);
INSERT INTO "operation_outputs" VALUES('acfdad4aedb3b6abf9b439feafe1721a/0',1,'run','null',NULL,NULL,1797837442538,1797837442572,'portable_json','proxserve',1797837442000);
INSERT INTO "operation_outputs" VALUES('38e8412db7cb658519fc941220183ec6/0',1,'run','null',NULL,NULL,1797837442764,1797837442895,'portable_json','proxserve',1797837442000);
INSERT INTO "operation_outputs" VALUES('38e8412db7cb658519fc941220183ec6/1',1,'run','null',NULL,NULL,1797837443039,1797837443164,'portable_json','proxserve',1797837443000);
INSERT INTO "operation_outputs" VALUES('38e8412db7cb658519fc941220183ec6/2',1,'run','null',NULL,NULL,1797837443304,1797837443428,'portable_json','proxserve',1797837443000);
CREATE TABLE proxserve_blobs (
	owner TEXT NOT NULL, 
	name TEXT NOT NULL, 
	chunk INTEGER NOT NULL, 
	size BIGINT NOT NULL, 
	data BLOB NOT NULL, 
	PRIMARY KEY (owner, name, chunk)
);
INSERT INTO "proxserve_blobs" VALUES('d9651aa320076eaf933616490af04dfd','result',0,164,X'85A17883A56474797065A7666C6F61743634A573686170659103A464617461C41800000000000000400000000000000000000000000000F0BFA576616C7565CB4008000000000000A8656E76656C6F7065CB4010800000000000A6756E69717565C3A774696D696E677383A96465636F64655F6D73CB3FF44C985F06F694AA636F6D707574655F6D73CB3FEAD9E83E425AEEA8746F74616C5F6D73CB40039E4F765FD8AE');
INSERT INTO "proxserve_blobs" VALUES('acfdad4aedb3b6abf9b439feafe1721a','result',0,198,X'7B2274797065223A2275726E3A70726F7873657276653A70726F626C656D3A696E76616C69645F696E707574222C227469746C65223A22496E76616C696420696E707574222C22737461747573223A3432322C22636F6465223A22696E76616C69645F696E707574222C2264657461696C223A222F737465703A206D7573742062652061626F76652030222C226572726F7273223A5B7B22706F696E746572223A222F73746570222C2264657461696C223A226D7573742062652061626F76652030227D5D7D');
INSERT INTO "proxserve_blobs" VALUES('38e8412db7cb658519fc941220183ec6','body',0,155,X'7B2258223A5B5B312C315D2C5B312C2D315D2C5B2D312C315D2C5B2D312C2D315D2C5B312C315D2C5B312C2D315D2C5B2D312C315D2C5B2D312C2D315D2C5B312C315D2C5B312C2D315D2C5B2D312C315D2C5B2D312C2D315D5D2C2279223A5B352C332C312C2D312C352C332C312C2D312C352C332C312C2D315D2C22616C70686173223A5B312E352C302E352C302E32355D2C226376223A337D');
INSERT INTO "proxserve_blobs" VALUES('38e8412db7cb658519fc941220183ec6','0',0,143,X'84A5706172747304A6616C7068617383A56474797065A7666C6F61743634A573686170659103A464617461C418000000000000F83F000000000000E03F000000000000D03FA666697474656403A774696D696E677383A96465636F64655F6D73CB3FEE09D495182A99AA636F6D707574655F6D73CB4034A2B020C49BA6A8746F74616C5F6D73CB40360068DB8BAC71');
INSERT INTO "proxserve_blobs" VALUES('38e8412db7cb658519fc941220183ec6','1',0,603,X'84A66669656C647388A6616C7068617383A56474797065A7666C6F61743634A573686170659103A464617461C418000000000000F83F000000000000E03F000000000000D03FA5636F65667383A56474797065A7666C6F61743634A57368617065920302A464617461C430FDFFFFFFFFFFDF3F0000000000000000000000000000F83F010000000000E03F000000000000FC3F000000000000E83FAA696E746572636570747383A56474797065A7666C6F61743634A573686170659103A464617461C418000000000000004000000000000000400000000000000040AA6F626A6563746976657383A56474797065A7666C6F61743634A573686170659103A464617461C4180000000000000340000000000000F43FFFFFFFFFFFFFE53FA46761707383A56474797065A7666C6F61743634A573686170659103A464617461C418000000000000000000000000000000000000000000000000A86E6F6E7A65726F7383A56474797065A5696E743634A573686170659103A464617461C418010000000000000002000000000000000200000000000000B264657669616E63655F6578706C61696E656483A56474797065A7666C6F61743634A573686170659103A464617461C418626666666666D63FCDCCCCCCCCCCEC3F333333333333EF3FA9616C7068615F6D6178CB4000000000000000A866696E697368656403A67265706F727493A9636F6E76657267656403AA6163746976655F736574A774696D696E677383A96465636F64655F6D73CB3FE72B020C49BA5EAA636F6D707574655F6D73CB40284F9096BB98C8A8746F74616C5F6D73CB4032B6D5CFAACD9F');
INSERT INTO "proxserve_blobs" VALUES('38e8412db7cb658519fc941220183ec6','2',0,159,X'83A66572726F72739183A56474797065A7666C6F61743634A573686170659103A464617461C418F35961442BD8FC3FCD3B7F669EA0E63FCD3B7F669EA0D63FA67265706F727493A9636F6E76657267656403AA6163746976655F736574A774696D696E677383A96465636F64655F6D73CB3FE5A36E2EB1C433AA636F6D707574655F6D73CB402780D1B71758E2A8746F74616C5F6D73CB40296D9E83E425AF');
INSERT INTO "proxserve_blobs" VALUES('','daa3bf3015d89017a1d18257c37b7e3b2a9dbf85e9b5844ebbbc50ff5e514917',0,128,X'7B2270726F787365727665223A20312C20226474797065223A2022666C6F61743634222C20227368617065223A205B325D7D0A00000000000000000000000000000000000000104000000000000008C0000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000');
INSERT INTO "proxserve_blobs" VALUES('f09184b72e3191c87cf5093d5b627f98','body',0,80,X'7B2276223A7B22726566223A2264616133626633303135643839303137613164313832353763333762376533623261396462663835653962353834346562626263353066663565353134393137227D7D');
CREATE TABLE proxserve_format (
	version INTEGER NOT NULL
);
INSERT INTO "proxserve_format" VALUES(1);
CREATE TABLE proxserve_holds (
	job TEXT NOT NULL, 
	ref TEXT NOT NULL, 
	PRIMARY KEY (job, ref)
);
INSERT INTO "proxserve_holds" VALUES('f09184b72e3191c87cf5093d5b627f98','daa3bf3015d89017a1d18257c37b7e3b2a9dbf85e9b5844ebbbc50ff5e514917');
CREATE TABLE proxserve_jobs (
	id TEXT NOT NULL, 
	owner TEXT NOT NULL, 
	idempotency TEXT, 
	fingerprint TEXT, 
	request JSON NOT NULL, 
	status TEXT NOT NULL, 
	created DOUBLE NOT NULL, 
	started DOUBLE, 
	finished DOUBLE, 
	parts INTEGER, 
	progress JSON, 
	result JSON, 
	PRIMARY KEY (id), 
	UNIQUE (idempotency)
);
INSERT INTO "proxserve_jobs" VALUES('d9651aa320076eaf933616490af04dfd','af2bdbe1aa9b6ec1e2ade1d694f41fc71a831d0268e9891562113d8a62add1bf','bc50162bdff63bfc57f80bd405063c3dd5962f9ca0550cdb01055dabc3c86637','ee0a2286933bf6eb2db4352a9c3c9b2d0b871186d611800653082bb79c6856fa','{"path": "/prox/l1", "query": "", "body_type": "application/json", "gzipped": false, "reply_type": "application/json", "request_id": "6a7b1f6ce552d5d2"}','done',1.79783744219231772423e+09,1.79783744230759811406e+09,1.79783744236938905717e+09,NULL,NULL,'{"status": 200, "code": ""}');
INSERT INTO "proxserve_jobs" VALUES('acfdad4aedb3b6abf9b439feafe1721a','af2bdbe1aa9b6ec1e2ade1d694f41fc71a831d0268e9891562113d8a62add1bf',NULL,NULL,'{"path": "/prox/l1", "query": "", "body_type": "application/json", "gzipped": false, "reply_type": "application/json", "request_id": "7656ed9e9b6e39c5"}','failed',1.79783744245059657097e+09,1.79783744253973603241e+09,1.79783744256745243073e+09,NULL,NULL,'{"status": 422, "code": "invalid_input"}');
INSERT INTO "proxserve_jobs" VALUES('38e8412db7cb658519fc941220183ec6','af2bdbe1aa9b6ec1e2ade1d694f41fc71a831d0268e9891562113d8a62add1bf',NULL,NULL,'{"path": "/solve/lasso/path", "query": "", "body_type": "application/json", "gzipped": false, "reply_type": "application/json", "request_id": "7657b9941d54bef8"}','running',1.79783744264980602269e+09,1.79783744276867175101e+09,NULL,4,'{"parts": 4, "parts_done": 2, "iteration": 0, "objective": 2.500000000000001, "gap": 0.06250000000000007}',NULL);
INSERT INTO "proxserve_jobs" VALUES('f09184b72e3191c87cf5093d5b627f98','af2bdbe1aa9b6ec1e2ade1d694f41fc71a831d0268e9891562113d8a62add1bf',NULL,NULL,'{"path": "/prox/l1", "query": "", "body_type": "application/json", "gzipped": false, "reply_type": "application/json", "request_id": "62f79ba090a9ab4e"}','queued',1.79783744369595861432e+09,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "proxserve_jobs" VALUES('ba4540c2e5596b86c2b69ddde6ee0a09','af2bdbe1aa9b6ec1e2ade1d694f41fc71a831d0268e9891562113d8a62add1bf',NULL,NULL,'{"path": "/prox/l1", "query": "", "body_type": "application/json", "gzipped": false, "reply_type": "application/json", "request_id": "a67e2b1a59e55731"}','cancelled',1.7978374437359719276e+09,NULL,1.79783744376416325565e+09,NULL,NULL,'null');
CREATE TABLE proxserve_replicas (
	id TEXT NOT NULL, 
	beats BIGINT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "proxserve_replicas" VALUES('fd0d76162d9392e0',2);
CREATE TABLE proxserve_tasks (
	job TEXT NOT NULL, 
	number INTEGER NOT NULL, 
	tries INTEGER NOT NULL, 
	seconds DOUBLE, 
	result JSON, 
	PRIMARY KEY (job, number)
);
INSERT INTO "proxserve_tasks" VALUES('38e8412db7cb658519fc941220183ec6',0,1,2.25780340006167534738e-02,'{"status": 202, "code": ""}');
INSERT INTO "proxserve_tasks" VALUES('38e8412db7cb658519fc941220183ec6',1,1,2.43608349992427974939e-02,'{"status": 200, "code": ""}');
INSERT INTO "proxserve_tasks" VALUES('38e8412db7cb658519fc941220183ec6',2,1,1.62239550008962396532e-02,'{"status": 200, "code": ""}');
INSERT INTO "proxserve_tasks" VALUES('38e8412db7cb658519fc941220183ec6',3,1,NULL,NULL);
INSERT INTO "proxserve_tasks" VALUES('38e8412db7cb658519fc941220183ec6',4,0,NULL,NULL);
INSERT INTO "proxserve_tasks" VALUES('f09184b72e3191c87cf5093d5b627f98',0,0,NULL,NULL);
CREATE TABLE queues (
    queue_id TEXT PRIMARY KEY DEFAULT (hex(randomblob(16))),
    name TEXT NOT NULL UNIQUE,
    concurrency INTEGER,
    worker_concurrency INTEGER,
    rate_limit_max INTEGER,
    rate_limit_period_sec REAL,
    priority_enabled BOOLEAN NOT NULL DEFAULT FALSE,
    partition_queue BOOLEAN NOT NULL DEFAULT FALSE,
    polling_interval_sec REAL NOT NULL DEFAULT 1.0,
    created_at INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000),
    updated_at INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000)
, "application_name" TEXT DEFAULT NULL, "partition_concurrency" INTEGER DEFAULT NULL, "partition_worker_concurrency" INTEGER DEFAULT NULL, "partition_rate_limit_max" INTEGER DEFAULT NULL, "partition_rate_limit_period_sec" REAL DEFAULT NULL);
INSERT INTO "queues" VALUES('AD2C1D9445B64CDB9754EFC9856A1EDC','tasks',NULL,1,NULL,NULL,1,0,0.2,1797837441000,1797837441940,'proxserve',NULL,NULL,NULL,NULL);
CREATE TABLE streams (
    workflow_uuid TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    "offset" INTEGER NOT NULL, function_id INTEGER NOT NULL DEFAULT 0, "serialization" TEXT DEFAULT NULL,
    PRIMARY KEY (workflow_uuid, key, "offset"),
    FOREIGN KEY (workflow_uuid) REFERENCES workflow_status(workflow_uuid) 
        ON UPDATE CASCADE ON DELETE CASCADE
);
CREATE TABLE workflow_events (
    workflow_uuid TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL, "serialization" TEXT DEFAULT NULL,
    PRIMARY KEY (workflow_uuid, key),
    FOREIGN KEY (workflow_uuid) REFERENCES workflow_status(workflow_uuid) 
        ON UPDATE CASCADE ON DELETE CASCADE
);
CREATE TABLE workflow_events_history (
    workflow_uuid TEXT NOT NULL,
    function_id INTEGER NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL, "serialization" TEXT DEFAULT NULL,
    PRIMARY KEY (workflow_uuid, function_id, key),
    FOREIGN KEY (workflow_uuid) REFERENCES workflow_status(workflow_uuid)
        ON UPDATE CASCADE ON DELETE CASCADE
);
CREATE TABLE workflow_input (
    workflow_uuid TEXT NOT NULL PRIMARY KEY,
    inputs TEXT,
    retention_timestamp INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000)
);
INSERT INTO "workflow_input" VALUES('d9651aa320076eaf933616490af04dfd/0','{"namedArgs":{},"positionalArgs":["d9651aa320076eaf933616490af04dfd",0]}',1797837442000);
INSERT INTO "workflow_input" VALUES('acfdad4aedb3b6abf9b439feafe1721a/0','{"namedArgs":{},"positionalArgs":["acfdad4aedb3b6abf9b439feafe1721a",0]}',1797837442000);
INSERT INTO "workflow_input" VALUES('38e8412db7cb658519fc941220183ec6/0','{"namedArgs":{},"positionalArgs":["38e8412db7cb658519fc941220183ec6",0]}',1797837442000);
INSERT INTO "workflow_input" VALUES('38e8412db7cb658519fc941220183ec6/1','{"namedArgs":{},"positionalArgs":["38e8412db7cb658519fc941220183ec6",1]}',1797837442000);
INSERT INTO "workflow_input" VALUES('38e8412db7cb658519fc941220183ec6/2','{"namedArgs":{},"positionalArgs":["38e8412db7cb658519fc941220183ec6",2]}',1797837442000);
INSERT INTO "workflow_input" VALUES('38e8412db7cb658519fc941220183ec6/3','{"namedArgs":{},"positionalArgs":["38e8412db7cb658519fc941220183ec6",3]}',1797837442000);
INSERT INTO "workflow_input" VALUES('38e8412db7cb658519fc941220183ec6/4','{"namedArgs":{},"positionalArgs":["38e8412db7cb658519fc941220183ec6",4]}',1797837442000);
INSERT INTO "workflow_input" VALUES('f09184b72e3191c87cf5093d5b627f98/0','{"namedArgs":{},"positionalArgs":["f09184b72e3191c87cf5093d5b627f98",0]}',1797837443000);
INSERT INTO "workflow_input" VALUES('ba4540c2e5596b86c2b69ddde6ee0a09/0','{"namedArgs":{},"positionalArgs":["ba4540c2e5596b86c2b69ddde6ee0a09",0]}',1797837443000);
CREATE TABLE workflow_output (
    workflow_uuid TEXT NOT NULL PRIMARY KEY,
    output TEXT,
    error TEXT,
    retention_timestamp INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000)
);
INSERT INTO "workflow_output" VALUES('d9651aa320076eaf933616490af04dfd/0','null',NULL,1797837442000);
INSERT INTO "workflow_output" VALUES('acfdad4aedb3b6abf9b439feafe1721a/0','null',NULL,1797837442000);
INSERT INTO "workflow_output" VALUES('38e8412db7cb658519fc941220183ec6/0','null',NULL,1797837442000);
INSERT INTO "workflow_output" VALUES('38e8412db7cb658519fc941220183ec6/1','null',NULL,1797837443000);
INSERT INTO "workflow_output" VALUES('38e8412db7cb658519fc941220183ec6/2','null',NULL,1797837443000);
CREATE TABLE workflow_schedules (
    schedule_id TEXT PRIMARY KEY,
    schedule_name TEXT NOT NULL UNIQUE,
    workflow_name TEXT NOT NULL,
    workflow_class_name TEXT,
    schedule TEXT NOT NULL,
    status TEXT NOT NULL DEFAULT 'ACTIVE',
    context TEXT NOT NULL
, "last_fired_at" TEXT DEFAULT NULL, "automatic_backfill" BOOLEAN NOT NULL DEFAULT FALSE, "cron_timezone" TEXT DEFAULT NULL, "queue_name" TEXT DEFAULT NULL, "application_name" TEXT DEFAULT NULL, "object_name" TEXT DEFAULT NULL, "object_id" TEXT DEFAULT NULL, "queue_partition_key" TEXT DEFAULT NULL);
CREATE TABLE workflow_status (
    workflow_uuid TEXT PRIMARY KEY,
    status TEXT,
    name TEXT,
    authenticated_user TEXT,
    assumed_role TEXT,
    authenticated_roles TEXT,
    request TEXT,
    output TEXT,
    error TEXT,
    executor_id TEXT,
    created_at INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000),
    updated_at INTEGER NOT NULL DEFAULT (strftime('%s','now') * 1000),
    application_version TEXT,
    application_id TEXT,
    class_name TEXT DEFAULT NULL,
    config_name TEXT DEFAULT NULL,
    recovery_attempts INTEGER DEFAULT 0,
    queue_name TEXT,
    workflow_timeout_ms INTEGER,
    workflow_deadline_epoch_ms INTEGER,
    inputs TEXT,
    started_at_epoch_ms INTEGER,
    deduplication_id TEXT,
    priority INTEGER NOT NULL DEFAULT 0
, queue_partition_key TEXT, forked_from TEXT, "owner_xid" TEXT DEFAULT NULL, "parent_workflow_id" TEXT DEFAULT NULL, "serialization" TEXT DEFAULT NULL, "delay_until_epoch_ms" BIGINT DEFAULT NULL, "was_forked_from" BOOLEAN NOT NULL DEFAULT FALSE, "rate_limited" BOOLEAN NOT NULL DEFAULT FALSE, "completed_at" BIGINT, "attributes" TEXT, "schedule_name" TEXT, "debounce_deadline_epoch_ms" BIGINT DEFAULT NULL, "is_debounced" BOOLEAN NOT NULL DEFAULT FALSE, "application_name" TEXT DEFAULT NULL, "creator_xid" TEXT DEFAULT NULL, "suspend_key" TEXT DEFAULT NULL, "archive_pending" BOOLEAN DEFAULT NULL, "result_waiter_ids" TEXT DEFAULT NULL, "object_name" TEXT DEFAULT NULL, "object_id" TEXT DEFAULT NULL);
INSERT INTO "workflow_status" VALUES('d9651aa320076eaf933616490af04dfd/0','SUCCESS','task',NULL,NULL,NULL,NULL,NULL,NULL,'fd0d76162d9392e0',1797837442000,1797837442000,'1',NULL,NULL,NULL,1,'tasks',NULL,NULL,NULL,1797837442000,NULL,2,NULL,NULL,NULL,NULL,'portable_json',NULL,0,0,1797837442000,'null',NULL,NULL,0,'proxserve','ae0b5419-fd38-49e2-b700-2664c6d72289',NULL,NULL,NULL,NULL,NULL);
INSERT INTO "workflow_status" VALUES('acfdad4aedb3b6abf9b439feafe1721a/0','SUCCESS','task',NULL,NULL,NULL,NULL,NULL,NULL,'fd0d76162d9392e0',1797837442000,1797837442000,'1',NULL,NULL,NULL,1,'tasks',NULL,NULL,NULL,1797837442000,NULL,2,NULL,NULL,NULL,NULL,'portable_json',NULL,0,0,1797837442000,'null',NULL,NULL,0,'proxserve','8a0f39eb-70c9-476a-82e5-5a4439470261',NULL,NULL,NULL,NULL,NULL);
INSERT INTO "workflow_status" VALUES('38e8412db7cb658519fc941220183ec6/0','SUCCESS','task',NULL,NULL,NULL,NULL,NULL,NULL,'fd0d76162d9392e0',1797837442000,1797837442000,'1',NULL,NULL,NULL,1,'tasks',NULL,NULL,NULL,1797837442000,NULL,2,NULL,NULL,NULL,NULL,'portable_json',NULL,0,0,1797837442000,'null',NULL,NULL,0,'proxserve','058a3b6b-1452-40a3-a342-1fc6df574323',NULL,NULL,NULL,NULL,NULL);
INSERT INTO "workflow_status" VALUES('38e8412db7cb658519fc941220183ec6/1','SUCCESS','task',NULL,NULL,NULL,NULL,NULL,NULL,'fd0d76162d9392e0',1797837442000,1797837443000,'1',NULL,NULL,NULL,1,'tasks',NULL,NULL,NULL,1797837443000,NULL,1,NULL,NULL,NULL,NULL,'portable_json',NULL,0,0,1797837443000,'null',NULL,NULL,0,'proxserve','356b3ced-6401-4f3e-a568-e58d94f44d87',NULL,NULL,NULL,NULL,NULL);
INSERT INTO "workflow_status" VALUES('38e8412db7cb658519fc941220183ec6/2','SUCCESS','task',NULL,NULL,NULL,NULL,NULL,NULL,'fd0d76162d9392e0',1797837442000,1797837443000,'1',NULL,NULL,NULL,1,'tasks',NULL,NULL,NULL,1797837443000,NULL,1,NULL,NULL,NULL,NULL,'portable_json',NULL,0,0,1797837443000,'null',NULL,NULL,0,'proxserve','825ca66a-5136-4eae-91f5-3053473d6223',NULL,NULL,NULL,NULL,NULL);
INSERT INTO "workflow_status" VALUES('38e8412db7cb658519fc941220183ec6/3','PENDING','task',NULL,NULL,NULL,NULL,NULL,NULL,'fd0d76162d9392e0',1797837442000,1797837443000,'1',NULL,NULL,NULL,1,'tasks',NULL,NULL,NULL,1797837443000,NULL,1,NULL,NULL,'dde62582-19ad-4163-9b4a-830f96c1f874',NULL,'portable_json',NULL,0,0,NULL,'null',NULL,NULL,0,'proxserve','63a498ff-7b27-4cd0-a294-e4953123f7ed',NULL,NULL,NULL,NULL,NULL);
INSERT INTO "workflow_status" VALUES('38e8412db7cb658519fc941220183ec6/4','ENQUEUED','task',NULL,NULL,NULL,NULL,NULL,NULL,NULL,1797837442000,1797837442000,'1',NULL,NULL,NULL,0,'tasks',NULL,NULL,NULL,NULL,NULL,1,NULL,NULL,NULL,NULL,'portable_json',NULL,0,0,NULL,'null',NULL,NULL,0,'proxserve','975461b1-9681-44ea-bd9b-1cd2af7c0fea',NULL,NULL,NULL,NULL,NULL);
INSERT INTO "workflow_status" VALUES('f09184b72e3191c87cf5093d5b627f98/0','ENQUEUED','task',NULL,NULL,NULL,NULL,NULL,NULL,NULL,1797837443000,1797837443000,'1',NULL,NULL,NULL,0,'tasks',NULL,NULL,NULL,NULL,NULL,2,NULL,NULL,NULL,NULL,'portable_json',NULL,0,0,NULL,'null',NULL,NULL,0,'proxserve','1adf791d-a8f3-4cb8-9dc5-abaa33afae2f',NULL,NULL,NULL,NULL,NULL);
INSERT INTO "workflow_status" VALUES('ba4540c2e5596b86c2b69ddde6ee0a09/0','ENQUEUED','task',NULL,NULL,NULL,NULL,NULL,NULL,NULL,1797837443000,1797837443000,'1',NULL,NULL,NULL,0,'tasks',NULL,NULL,NULL,NULL,NULL,2,NULL,NULL,NULL,NULL,'portable_json',NULL,0,0,NULL,'null',NULL,NULL,0,'proxserve','552493b3-de0d-4d57-9ded-bcdd43acaf6c',NULL,NULL,NULL,NULL,NULL);
CREATE INDEX ix_proxserve_jobs_finished ON proxserve_jobs (finished);
CREATE INDEX ix_proxserve_jobs_status ON proxserve_jobs (status);
CREATE INDEX workflow_status_created_at_index ON workflow_status (created_at);
CREATE INDEX idx_workflow_topic ON notifications (destination_uuid, topic);
CREATE INDEX "idx_workflow_status_delayed" ON "workflow_status" ("delay_until_epoch_ms") WHERE status = 'DELAYED';
CREATE INDEX "idx_workflow_status_forked_from" ON "workflow_status" ("forked_from") WHERE "forked_from" IS NOT NULL;
CREATE INDEX "idx_workflow_status_parent_workflow_id" ON "workflow_status" ("parent_workflow_id") WHERE "parent_workflow_id" IS NOT NULL;
CREATE UNIQUE INDEX "uq_workflow_status_dedup_id" ON "workflow_status" ("queue_name", "deduplication_id") WHERE "deduplication_id" IS NOT NULL;
CREATE INDEX "idx_workflow_status_pending" ON "workflow_status" ("created_at") WHERE "status" = 'PENDING';
CREATE INDEX "idx_workflow_status_failed" ON "workflow_status" ("status", "created_at") WHERE "status" IN ('ERROR', 'CANCELLED', 'MAX_RECOVERY_ATTEMPTS_EXCEEDED');
CREATE INDEX "idx_workflow_status_rate_limited" ON "workflow_status" ("queue_name", "started_at_epoch_ms") WHERE "rate_limited" = TRUE;
CREATE INDEX "idx_workflow_status_completed_at" ON "workflow_status" ("completed_at") WHERE "completed_at" IS NOT NULL;
CREATE INDEX "idx_workflow_status_started_at" ON "workflow_status" ("started_at_epoch_ms") WHERE "started_at_epoch_ms" IS NOT NULL;
CREATE INDEX "idx_workflow_status_schedule_name" ON "workflow_status" ("schedule_name") WHERE "schedule_name" IS NOT NULL;
CREATE UNIQUE INDEX "uq_application_versions_owner_version"
    ON application_versions ("application_name", "version_name")
    WHERE "application_name" IS NOT NULL;
CREATE UNIQUE INDEX "uq_application_versions_unclaimed_version"
    ON application_versions ("version_name")
    WHERE "application_name" IS NULL;
CREATE INDEX idx_workflow_input_retention
    ON workflow_input (retention_timestamp);
CREATE INDEX idx_workflow_output_retention
    ON workflow_output (retention_timestamp);
CREATE INDEX idx_operation_outputs_retention
    ON operation_outputs (retention_timestamp);
CREATE INDEX "idx_workflow_status_in_flight_v2" ON "workflow_status" ("queue_name", "status", "priority", "created_at", "application_name") WHERE "status" IN ('ENQUEUED', 'PENDING');
CREATE INDEX "idx_workflow_status_partition_dequeue_v3" ON "workflow_status" ("queue_name", "status", "queue_partition_key", "priority", "created_at", "workflow_uuid", "application_name") WHERE "status" IN ('ENQUEUED', 'PENDING') AND "queue_partition_key" IS NOT NULL;
CREATE INDEX "idx_operation_outputs_completed_at_function_name_v2" ON "operation_outputs" ("completed_at_epoch_ms", "function_name", "application_name");
CREATE INDEX "idx_application_versions_timestamp" ON "application_versions" ("version_timestamp" DESC);
CREATE INDEX "idx_application_versions_owner_timestamp" ON "application_versions" ("application_name", "version_timestamp" DESC);
CREATE INDEX "idx_workflow_status_suspended" ON "workflow_status" ("delay_until_epoch_ms") WHERE "status" = 'SUSPENDED';
CREATE INDEX "idx_workflow_status_deadline_v2" ON "workflow_status" ("workflow_deadline_epoch_ms") WHERE "status" IN ('ENQUEUED', 'PENDING', 'DELAYED', 'SUSPENDED') AND "workflow_deadline_epoch_ms" IS NOT NULL;
CREATE INDEX "idx_external_objects_store_created_at" ON "external_objects" ("store_id", "created_at");
CREATE INDEX "idx_workflow_status_archive_pending" ON "workflow_status" ("application_name", "completed_at", "workflow_uuid") WHERE "archive_pending" IS TRUE;
CREATE INDEX "idx_workflow_status_object" ON "workflow_status" ("object_name", "created_at", "application_name") WHERE "object_name" IS NOT NULL;
CREATE INDEX "idx_workflow_status_object_id" ON "workflow_status" ("object_id", "created_at", "application_name") WHERE "object_id" IS NOT NULL;
COMMIT;
