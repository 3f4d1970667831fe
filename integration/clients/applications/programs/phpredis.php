<?php
// Usage: php phpredis.php SUBJECT write|read. The second run checks what the first one left.

declare(strict_types=1);

set_error_handler(fn($level, $text, $file, $line) => throw new ErrorException("$text, line $line"));

function same(mixed $expected, mixed $actual): void
{
    if ($expected !== $actual) {
        throw new Exception(var_export($actual, true) . ' is not ' . var_export($expected, true));
    }
}

function sorted(array $items): array
{
    sort($items);
    return $items;
}

function types_write(Redis $redis): void
{
    same(true, $redis->set('hits', '41', ['nx', 'ex' => 1000]));
    same(true, $redis->mSet(['binary' => "\0\r\n\xff", 'price' => '1.5']));
    same(true, $redis->hMSet('user', ['name' => 'Zoë', 'age' => 7]));
    same(3, $redis->rPush('list', '3', '1', '2'));
    same(3, $redis->sAdd('odd', '1', '3', '5'));
    same(3, $redis->sAdd('prime', '2', '3', '5'));
    same(2, $redis->zAdd('board', 1.5, 'ann', -2, 'bob'));
    same(0, $redis->setBit('seen', 100, true));
    same(1, (int) $redis->pfAdd('visitors', ['a', 'b', 'a']));
    same(2, $redis->geoAdd('cities', 2.35, 48.86, 'Paris', -0.13, 51.51, 'London'));
}

function types_read(Redis $redis): void
{
    same(false, $redis->set('hits', '0', ['nx']));
    same(42, $redis->incr('hits'));
    same(true, $redis->ttl('hits') > 0);
    same(1.75, $redis->incrByFloat('price', 0.25));
    same(["\0\r\n\xff", false], $redis->mGet(['binary', 'missing']));
    same(['name' => 'Zoë', 'age' => '7'], $redis->hMGet('user', ['name', 'age']));
    same(Redis::REDIS_HASH, $redis->type('user'));
    same(['3', '2', '1'], $redis->sort('list', ['sort' => 'desc']));
    same(['3', '5'], sorted($redis->sInter('odd', 'prime')));
    same(['bob' => -2.0, 'ann' => 1.5], $redis->zRange('board', 0, -1, true));
    same(1, $redis->bitCount('seen'));
    same(2, $redis->pfCount('visitors'));
    same(344.0, round($redis->geoDist('cities', 'Paris', 'London', 'km')));
    same(['Paris'], $redis->geoRadius('cities', 2, 49, 100, 'km'));

    $keys = [];
    $cursor = null;
    while (($page = $redis->scan($cursor, 'p*', 2)) !== false) {
        array_push($keys, ...$page);
    }
    same(['price', 'prime'], sorted(array_unique($keys)));
}

function batches_write(Redis $redis): void
{
    $redis->pipeline();
    foreach (range(0, 199) as $n) {
        $redis->set("key:$n", "$n");
    }
    same(array_fill(0, 200, true), $redis->exec());
}

function batches_read(Redis $redis): void
{
    $redis->pipeline();
    foreach (range(0, 199) as $n) {
        $redis->incrBy("key:$n", $n);
    }
    same(range(0, 398, 2), $redis->exec());

    $redis->watch(['key:1', 'key:2']);
    same([1, 5, ['1', '5']], $redis->multi()->decr('key:1')->incr('key:2')->mGet(['key:1', 'key:2'])->exec());
    $redis->watch('key:1');
    connect()->set('key:1', 'theirs');
    same(false, $redis->multi()->set('key:1', 'ours')->exec());
    same([['theirs', 7]], $redis->pipeline()->multi()->get('key:1')->incr('key:3')->exec()->exec());
}

const ORDER = <<<'LUA'
    local order = cjson.decode(ARGV[1])
    local left = redis.call('HINCRBY', KEYS[1], order.item, -order.count)
    redis.call('RPUSH', 'orders:' .. order.item, order.count)
    return {left, order.item}
    LUA;

function scripts_write(Redis $redis): void
{
    $redis->hSet('stock', 'tea', '10');
    same([7, 'tea'], $redis->eval(ORDER, ['stock', '{"item": "tea", "count": 3}'], 1));
}

function scripts_read(Redis $redis): void
{
    same([1, 0], $redis->script('exists', sha1(ORDER), sha1('return 1')));
    same([3, 'tea'], $redis->evalSha(sha1(ORDER), ['stock', '{"item": "tea", "count": 4}'], 1));
    same(['3', '4'], $redis->lRange('orders:tea', 0, -1));
    same(false, $redis->evalSha(sha1('return 1')));
    same('NOSCRIPT No matching script. Please use EVAL.', $redis->getLastError());
}

function streams_write(Redis $redis): void
{
    same(true, $redis->xGroup('CREATE', 'orders', 'packers', '$', true));
    foreach (range(1, 3) as $n) {
        same("$n-0", $redis->xAdd('orders', "$n-0", ['n' => $n]));
    }
    $taken = $redis->xReadGroup('packers', 'ann', ['orders' => '>'], 2);
    same(['orders' => ['1-0' => ['n' => '1'], '2-0' => ['n' => '2']]], $taken);
}

function streams_read(Redis $redis): void
{
    same(1, $redis->xAck('orders', 'packers', ['1-0']));
    same([1, '2-0', '2-0', [['ann', '1']]], $redis->xPending('orders', 'packers'));
    same(['2-0' => ['n' => '2']], $redis->xClaim('orders', 'packers', 'bob', 0, ['2-0']));
    same(['orders' => ['3-0' => ['n' => '3']]], $redis->xReadGroup('packers', 'bob', ['orders' => '>']));
    same([], $redis->xRead(['orders' => '$'], 1, 10));
    same(1, $redis->xTrim('orders', 2));
    same(['3-0', '2-0'], array_keys($redis->xRevRange('orders', '+', '-')));
    $info = $redis->xInfo('STREAM', 'orders');
    same([2, 1, '3-0'], [$info['length'], $info['groups'], $info['last-generated-id']]);
}

function pops_write(Redis $redis): void
{
    $redis->rPush('low', 'a', 'b');
    $redis->zAdd('timers', 2, 'second', 1, 'first');
}

function pops_read(Redis $redis): void
{
    same(['low', 'a'], $redis->blPop(['high', 'low'], 0));
    same('b', $redis->brpoplpush('low', 'doing', 0));
    same(['timers', 'first', '1'], $redis->bzPopMin(['none', 'timers'], 0));
    same([], $redis->brPop(['high', 'low'], 1));

    if (pcntl_fork() === 0) {
        $producer = connect();
        while ($producer->info('clients')['blocked_clients'] === 0) {
            usleep(5000);
        }
        $producer->rPush('high', 'urgent');
        pcntl_exec('/bin/true'); // Leaves without closing the parent's connection.
    }
    same(['high', 'urgent'], $redis->blPop(['low', 'high'], 0));
    pcntl_wait($status);
    same(['doing', 'timers'], sorted($redis->keys('*')));
}

function open_session(Redis $redis): void
{
    ini_set('session.save_handler', 'redis');
    ini_set('session.save_path', "tcp://{$redis->getHost()}:{$redis->getPort()}");
    session_id('visitor');
    same(true, session_start());
}

function sessions_write(Redis $redis): void
{
    open_session($redis);
    same([], $_SESSION);
    $_SESSION['basket'] = ['tea', 'milk'];
    same(true, session_write_close());
}

function sessions_read(Redis $redis): void
{
    open_session($redis);
    same(['basket' => ['tea', 'milk']], $_SESSION);
    same(true, session_regenerate_id(true));
    $key = 'PHPREDIS_SESSION:' . session_id();
    same(true, session_write_close());
    same([$key], $redis->keys('*'));
    same(true, $redis->ttl($key) > 0);

    same(true, session_start());
    same(['basket' => ['tea', 'milk']], $_SESSION);
    same(true, session_destroy());
    same(0, $redis->dbSize());
}

function connect(): Redis
{
    $address = parse_url(getenv('REDIS_URL'));
    $redis = new Redis();
    $redis->connect($address['host'], $address['port']);
    return $redis;
}

"$argv[1]_$argv[2]"(connect());
echo 'done';
