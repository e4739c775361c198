// The demo page: three sections, each of which works alone.

import { offerFiles } from "./files.js";
import { offerLoudspeaker } from "./loudspeaker.js";
import { showScene } from "./scene.js";
import { Section } from "./section.js";

offerLoudspeaker(new Section("loudspeaker"));
offerFiles(new Section("files"));
showScene(new Section("scene"));
