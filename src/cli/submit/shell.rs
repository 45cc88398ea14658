//! Finds the words of a command that a shell would run as code.

const SHELLS: [&str; 6] = ["sh", "bash", "dash", "ash", "zsh", "ksh"];

/// These are the words after a shell's name. It gives the position of the script that comes with `-c`.
fn script_in(words: &[String]) -> Option<usize> {
    let (mut has_script, mut at) = (false, 0);
    loop {
        match words.get(at)?.as_str() {
            "--" | "-" => return has_script.then_some(at + 1),
            "--rcfile" | "--init-file" => at += 1,
            long if long.starts_with("--") => {}
            // Each o takes the name of an option. After the first word that is no option, the rest are not the shell's.
            letters if letters.starts_with(['-', '+']) => {
                has_script |= letters.contains('c');
                at += letters.matches(['o', 'O']).count();
            }
            _ => return has_script.then_some(at),
        }
        at += 1;
    }
}

/// It gives their positions. A shell may come anywhere, as after `env` or `nice`.
pub fn scripts(words: &[String]) -> Vec<usize> {
    let is_shell = |at: &usize| SHELLS.contains(&words[*at].rsplit('/').next().unwrap_or_default());
    let scripts = (0..words.len()).filter(is_shell).filter_map(|at| Some(at + 1 + script_in(&words[at + 1..])?));
    scripts.filter(|at| *at < words.len()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_word_that_comes_with_c_is_a_script() {
        for (command, expected) in [
            ("bash convert.sh -scale X", &[][..]),
            ("bash -e run.sh -c X", &[]),
            ("bash -- -c X", &[]),
            ("sh -c", &[]),
            ("bash -c -o pipefail S", &[4]),
            ("bash -euo pipefail -c S - X", &[4]),
            ("bash --norc --rcfile f +x -O extglob -lc -- S", &[9]),
            ("bash wrap.sh /bin/sh -c S", &[4]),
        ] {
            assert_eq!(scripts(&Vec::from_iter(command.split(' ').map(String::from))), expected, "{command}");
        }
    }
}
