//! Scripts and functions as the server runs them. The Lua engine has its own tests.

mod atomicity;
mod busy;
mod declared;
mod libraries;
mod limits;
mod pipelines;
mod replicas;
mod stopping;

use ringkeep_integration::{Client, Command, Server, error_starting, wait_until};

/// A script with these keys and no arguments.
fn eval(body: &str, keys: &[&str]) -> Command {
    Command::from(["EVAL", body, &keys.len().to_string()]).args(keys)
}

/// Loads a library with one function, both called `name`, which returns `result`.
fn load(name: &str, result: &str) -> Command {
    let function = format!("callback=function(keys) return {result} end, flags={{'no-writes'}}");
    let code =
        format!("#!lua name={name}\nredis.register_function{{function_name='{name}', {function}}}");
    ["FUNCTION", "LOAD", "REPLACE", &code].into()
}

/// Lua that tells the log that it has been reached, and never ends.
const SPIN: &str = "redis.log(redis.LOG_WARNING, 'spinning') while true do end";

/// Sends a command that reaches [`SPIN`], and waits until it has.
#[track_caller]
fn spin(server: &Server, client: &mut Client, command: impl Into<Command>) {
    let spins = || server.log().matches("spinning").count();
    let before = spins();
    client.send(command);
    wait_until("the script spins", || spins() > before);
}

#[track_caller]
fn wait_until_busy(client: &mut Client) {
    wait_until("the server is busy", || error_starting("BUSY").matches(&client.call("PING")));
}

#[track_caller]
fn kill_script(killer: &mut Client, runner: &mut Client) {
    // For its first few milliseconds, a script cannot be seen.
    wait_until("it can be killed", || {
        !error_starting("NOTBUSY").matches(&killer.call("SCRIPT KILL"))
    });
    runner.expect_reply(error_starting("ERR Script killed by user"));
}
