//! A stop that was asked for loses nothing, even under load.

use ringkeep_integration::Signal;

use super::model::Model;
use super::{cramped, setting};

#[test]
fn every_form_of_shutdown_keeps_each_acknowledged_write() {
    let (mut server, mut model) = (cramped().start(), Model::new(setting("SEED", 5)));
    let commands = ["", "SAVE", "NOSAVE", "NOW", "FORCE", "NOSAVE NOW FORCE"].map(Ok);
    for form in commands.into_iter().chain([Signal::TERM, Signal::INT].map(Err)) {
        eprintln!("stopping with {form:?}");
        let steps = model.run_during(server.client(), |progress| {
            progress.wait_for_steps(150);
            match form {
                Ok(options) => server.client().send(format!("SHUTDOWN {options}")),
                Err(signal) => server.signal(signal),
            }
            assert_eq!(server.wait_for_exit().code(), Some(0));
        });
        server.restart();
        model.expect_one_of(&server, steps);
    }
    assert!(!server.log().contains("torn"));
}
