use crate::{Folder, MAIN};

#[test]
fn an_include_is_read_where_it_stands() {
    let folder = Folder::with("port 1\ntimeout 1\ninclude sub/a.conf\ntimeout 3\n");
    folder.write("sub/a.conf", "port 2\ntimeout 2\ninclude b.conf");
    folder.write("sub/b.conf", "databases 4");
    let config = folder.config();
    assert_eq!((config.port, config.timeout.as_secs(), config.databases), (2, 3, 4));
}

#[test]
fn dir_is_searched_before_the_including_folder() {
    let folder = Folder::with("");
    folder.write("data/deeper/a.conf", "port 1");
    folder.write("a.conf", "port 2");
    folder.write(MAIN, format!("dir {:?}\ndir deeper\ninclude a.conf", folder.path("data")));
    let config = folder.config();
    assert_eq!((config.port, config.dir), (1, folder.path("data/deeper")));
}

#[test]
fn wildcards_match_visible_files_in_order() {
    let folder = Folder::with("include conf.?/*.conf\ninclude nothing/*\ninclude [xy]/**.conf");
    folder.write("conf.d/20.conf", "port 20");
    folder.write("conf.d/10.conf", "port 10\ndatabases 10");
    folder.write("conf.d/.hidden.conf", "bad");
    folder.write("conf.d/30.conf.bak", "bad");
    folder.write("conf.d/folder.conf/inner.conf", "bad");
    folder.write("x/a.conf", "maxclients 5");
    let config = folder.config();
    assert_eq!((config.port, config.databases, config.maxclients), (20, 10, 5));
}

#[test]
fn problems_name_the_included_file() {
    let folder = Folder::with("include a.conf\ninclude gone.conf");
    folder.write("a.conf", "\nport x\ninclude ./main.conf");
    let error = folder.error();
    assert!(error.starts_with("DIR/a.conf:2: argument couldn't be parsed"), "{error}");
    assert!(error.contains("DIR/a.conf:3: include cycle"), "{error}");
    assert!(error.contains("DIR/main.conf:2: the file to include does not exist"), "{error}");
    assert!(error.contains("\"DIR/gone.conf\""), "{error}");
}

#[test]
fn includes_cannot_multiply_without_end() {
    let folder = Folder::with("include 0.conf");
    for level in 0..300 {
        folder.write(&format!("{level}.conf"), format!("include {}.conf\n", level + 1).repeat(2));
    }
    assert!(folder.error().contains("more than 256 files are included"));
}
