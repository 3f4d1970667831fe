<?php
// Runs one method of RedisArray for each of some keys: redisarray.php '{"hosts": ..., "keys": ...}'

$job = json_decode($argv[1], true);
function first_three($key) { return substr($key, 0, 3); }
function by_length($key) { return strlen($key) % 3; }

$array = new RedisArray($job['hosts'], $job['options']);
$run = fn($key) => $job['method'] == 'set' ? $array->set($key, "php $key") : $array->get($key);
if ($job['method'] == 'rehash') {
    $array->_rehash();
}
echo json_encode(array_map($run, $job['keys']));
